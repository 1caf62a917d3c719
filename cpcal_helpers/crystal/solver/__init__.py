"""The full-field solver: the Fourier-Galerkin method of Zeman et al. (2017), in float32."""
