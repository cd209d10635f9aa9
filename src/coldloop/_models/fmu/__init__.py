"""FMUs of FMI 2 and 3, through FMPy, which is imported only when one is used."""
