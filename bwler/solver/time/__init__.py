"""Evolution problems, solved by time stepping with the method of lines."""
