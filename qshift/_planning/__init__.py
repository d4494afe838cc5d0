"""Stage 2, planning: which shifted points to evaluate, and the weights that turn them into derivatives.

A plan is made once for each request and holds no point, so an optimizer's step only binds numbers.
"""
