"""The plant's side of a scripted run."""
