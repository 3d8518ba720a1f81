"""What all encodings of columns share."""
