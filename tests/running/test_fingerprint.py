"""A learner's hash changes with whatever decides its fit, and with nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

from pysurvdml._running.fingerprint import Fingerprints, holds_users_code
from tests.conftest import ROOT

IMPORTS = """
import dataclasses, functools, logging, re, threading
import numpy as np, pandas as pd, pysurvdml as sd
from scipy import special, stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import KFold, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer as Step
"""
# Each defines `it`, and depends on the digit in place of the @ sign.
SOURCES = {
    "constant": "it = make_pipeline(Step(lambda x: x * @), Ridge())",
    "operation": "it = Step([0, lambda x: x + 1, lambda x: x - 1][@])",
    "closure": "it = Step((lambda k: lambda x: x * k)(@))",
    "default": "it = Step(lambda x, *, k=@: x * k)",
    "global": "K = @\nit = Step(lambda x: [v * K for v in x])",
    "helper": "def h(n): return h(n - 1) if n else @\nit = Step(lambda x: h(2))",
    "cached": "@functools.cache\ndef h(): return @\nit = Step(lambda x: h())",
    "vectorized": "it = Step(np.vectorize(lambda x: x + @))",
    "partial": "it = Step(functools.partial(np.round, decimals=@))",
    "ufunc": "it = Step([0, special.expit, special.logit][@])",
    "set": "it = Step(lambda x: x in {'a', 'b', 'c', 'd@'}, kw_args={'k': {'e', 'f', 'g'}})",
    "array": "a = np.zeros(5000); a[2500] = @\nit = Step(kw_args={'a': a})",
    "frame": "d = pd.DataFrame({'s': ['a'] * 99, 'c': pd.Categorical([0] * 99), 'n': 0.0})\n"
    "d.loc[50, 's'] = '@'\nit = Step(lambda x: x.merge(d))",
    "subclass": "class L(sd.learners.GLM):\n def _train(self, task): return super()._train(@)\n"
    "it = sd.learners.Stack(['glm', L()])",
    "base": "class A(Ridge): k = @\nclass B(A): pass\nit = B()",
    "transformer": "class T(TransformerMixin, BaseEstimator):\n"
    " def fit(self, X, y, sample_weight=None): return self\n"
    " def transform(self, X): return X * @\nit = T()",
    "property": "class A:\n @property\n def k(self): return @\nit = Step(A())",
    "method": "@dataclasses.dataclass\nclass A:\n k: int\n def f(self, x): return x * self.k\n"
    "it = Step(A(@).f)",
    "list": "L = [@]\nit = Step(lambda x: L.append(x))",
    "class attribute": "class A:\n calls = @\n def f(self): A.calls += 1\nit = A()",
    "plumbing": "log, lock, p = logging.getLogger('a'), threading.Lock(), re.compile('@')\n"
    "it = Step(lambda x: (log, lock, p))",
    "search": "it = RandomizedSearchCV(Ridge(), {'alpha': stats.uniform(0, @)}, cv=KFold(3),"
    " scoring=make_scorer(mean_absolute_error), random_state=np.random.RandomState(0))",
    "selector": "it = ColumnTransformer([('a', SelectKBest(f_regression),"
    " make_column_selector('x@'))])",
    "ours": "it = sd.learners.Stack([sd.learners.HAL(@), 'xgboost'])",
}


def made(source, digit=1):
    names = {"__name__": "__main__"}
    for decorator in ("functools", "property", "dataclasses"):
        source = source.replace(f"@{decorator}", f"\0{decorator}")
    exec(IMPORTS + source.replace("@", str(digit)).replace("\0", "@"), names)
    return names["it"]


def hashed(source, digit=1):
    return Fingerprints().of(made(source, digit))


@pytest.mark.parametrize("name", SOURCES)
def test_an_edit_is_noticed_and_a_move_is_not(name):
    source = SOURCES[name]
    assert hashed(source, 1) == hashed(f"# A comment.\n\n{source}", 1) != hashed(source, 2)


def test_another_process_gives_the_same_hashes():
    code = "from tests.running.test_fingerprint import *; print(*map(hashed, SOURCES.values()))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    assert dict(zip(SOURCES, output.decode().split(), strict=True)) == {
        name: hashed(source) for name, source in SOURCES.items()
    }


@pytest.mark.parametrize(
    "source",
    [
        "import own_helpers\nit = Step(lambda x: own_helpers.f(x))",
        "def g(x):\n from own_helpers import f\n return f(x)\nit = Step(g)",
    ],
)
def test_an_edit_in_the_users_module_is_noticed(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    hashes = set()
    for factor in (2, 30):
        (tmp_path / "own_helpers.py").write_text(f"K = {factor}\ndef f(x): return x * K\n")
        hashes.add(hashed(source))
        sys.modules.pop("own_helpers", None)
    assert len(hashes) == 2


def test_an_array_counts_by_its_values_and_shape_and_not_its_layout():
    x, of = np.arange(6.0).reshape(2, 3), Fingerprints().of
    assert of(x) == of(np.asfortranarray(x))
    assert len({of(x), of(x.reshape(3, 2)), of(np.nextafter(x, 9)), of(x[:0])}) == 4


def test_only_the_users_own_code_is_taken_for_it():
    own = {name for name in SOURCES if holds_users_code(made(SOURCES[name]))}
    assert set(SOURCES) - own == {"partial", "ufunc", "array", "search", "selector", "ours"}
