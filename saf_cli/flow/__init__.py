"""The assignment flow: its objective, its start, its step sizes, and the driver that takes the steps.

The comments here use the symbols of docs/method.md, for n pixels and c labels:

    W    n × c, the assignments: each row holds one pixel's shares in the labels, and sums to 1
    K    n × n, the affinities: how alike two pixels are. Z is a thin matrix with K ≈ Z Zᵀ
    Ω    n × n, the weights with which each pixel averages over its neighbours
    G    n × c, the gradient or force: how strongly each pixel is drawn to each label. It is divided by ρ
    h    the step size

The barycentre is the W in which all shares are equal. The entropy is the mean of that of W's rows, divided by log c: it
falls from 1 at the barycentre to 0 when every pixel has decided.
"""
