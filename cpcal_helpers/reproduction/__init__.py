"""The published study, as the notebooks and `cpcal reproduce` run it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
