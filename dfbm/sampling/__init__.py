"""Normals, process laws and samplers: arrays in, arrays out."""
