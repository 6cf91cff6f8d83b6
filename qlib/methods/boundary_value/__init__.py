"""The boundary value method: a condition on a contour, solved through a conformal map."""
