"""Samplers, which give a block its uniforms."""
