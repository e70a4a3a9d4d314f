"""The shape in which every method sees a problem: f(x) + Σ terms, within bounds."""
