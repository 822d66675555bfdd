"""Tables, data and statements modelled on TPC-H and TPC-C, in plaintext and encrypted.

They follow the shapes in the specifications, but the data, its scale and the way that they are run
do not. Nothing that is measured with them is a TPC result, or comparable with one.
"""
