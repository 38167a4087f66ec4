"""Private. Krylov solvers on an abstract vector space: no physics, no backend."""
