"""Text as a stream of lines, and LIBSVM's format."""
