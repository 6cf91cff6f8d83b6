"""The uniformization method: continue the unknown functions along the curve of the kernel."""
