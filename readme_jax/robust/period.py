def grids(a,b): return []
