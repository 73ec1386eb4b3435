"""Evolution problems, marched through slabs of time by the method of lines."""
