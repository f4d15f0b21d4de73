"""A slow, plain model of draft-irtf-cfrg-vdaf-20 and of the bound report kinds.

It imports nothing from `poplar`, so that it can judge it. Field elements are ints.
"""
