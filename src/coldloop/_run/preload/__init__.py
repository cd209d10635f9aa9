"""What is imported before one of our own processes starts: in a fork server, once for all of its forks."""
