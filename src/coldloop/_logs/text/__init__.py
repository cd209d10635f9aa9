"""Tables of text: where the rows are, what the header says, and the numbers in them."""
