import threading

import pytest

from cpcal_helpers.method.runs.content import Content

HEAD = """
import dataclasses, functools, math, os, types
import numba, numpy as np, pandas as pd
from scipy import interpolate, stats
"""
# Each is a program with a function f, in which K stands for a number.
PROGRAMS = {
    "literal": "def f(): return K",
    "global": "C = K\ndef f(): return C",
    "nested scope": "C = K\ndef f(): return [C for _ in 'ab']",
    "closure": "def make(c): return lambda: c\nf = make(K)",
    "default": "def f(c=K, *, d=0): return c",
    "helper": "def g(): return K\ndef f(): return g()",
    "recursion": "def f(n=2): return f(n - 1) if n else K",
    "middle of an array": "a = np.zeros(5000); a[2500] = K\ndef f(): return a",
    "data frame": "t = pd.DataFrame({'a': ['x'], 'b': [K]})\ndef f(): return t",
    "series": "t = pd.Series([1.0], [K])\ndef f(): return t",
    "set": "s = {'a', 'b', K}\ndef f(): return s",
    "dict that holds itself": "d = {'k': K}; d['d'] = d\ndef f(): return d",
    "partial": "f = functools.partial(math.pow, K)",
    "method": "class A:\n def m(self): return K\nf = A().m",
    "class attribute": "class A:\n c = K\nclass B(A):\n def __call__(self): return self.c\nf = B()",
    "dataclass": "@dataclasses.dataclass\nclass A:\n c: float\na = A(K)\ndef f(): return a.c",
    "slots": "class A:\n __slots__ = ('c',)\na = A(); a.c = K\ndef f(): return a.c",
    "namespace": "n = types.SimpleNamespace(c=K)\ndef f(): return n.c",
    "attribute of a function": "def f(): return f.c\nf.c = K",
    "spline": "f = interpolate.CubicSpline([0, 1, 2], [0, K, 0])",
    "distribution": "d = stats.gamma(K)\ndef f(): return d.mean()",
    "vectorize": "f = np.vectorize(lambda x: K * x)",
    "numba": "C = K\n@numba.njit\ndef g(): return C\ndef f(): return g()",
    "cached": "@functools.cache\ndef f(): return K",
    "ufunc": "g = [None, np.exp, np.log][K]\ndef f(): return g(1)",
    "library function": "g = [None, math.exp, math.log][K]\ndef f(): return g(1)",
    "attribute of a module": "m = types.ModuleType('mine'); m.c = K\ndef f(): return m.c",
}


def content(program, k=1):
    names = {"__name__": "__main__"}
    exec(
        HEAD
        + program.replace("(K", f"({k}")
        .replace(" K", f" {k}")
        .replace("[K", f"[{k}")
        .replace("=K", f"={k}"),
        names,
    )
    return Content(names["f"])


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_key_follows_a_value_and_nothing_else(name):
    first, other = content(PROGRAMS[name]), content(PROGRAMS[name], 2)
    moved = content("unused = 3\n\n# a comment\n" + PROGRAMS[name])
    assert first.key == moved.key != other.key


def test_comments_docstrings_and_the_names_of_locals_do_not_count():
    plain = "def f(v):\n x = v + 1\n z = 2\n return [x * i - z for i in range(3)]"
    edited = (
        "def f(values):\n 'Doc.'\n shift = values + 1 # why\n\n base = 2\n"
        " return [\n  shift * n - base\n  for n in range(3)\n ]"
    )
    assert content(plain).key == content(edited).key != content(plain.replace("+", "-")).key


def test_an_object_without_a_state_is_passed_over():
    first, second = (Content(lambda lock=threading.Lock(): lock).key for _ in range(2))  # noqa: B008
    assert first == second != Content(lambda lock=None: lock).key
