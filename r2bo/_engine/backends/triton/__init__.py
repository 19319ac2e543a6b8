"""The torch back end, with a fused GPU kernel for the envelope. It has not run on a real GPU."""
