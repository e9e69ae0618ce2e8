"""Each kind of file, read as batches of cells under the headers that the file gives them."""
