"""The private names of other libraries. A failure here says which one a release has changed."""

import ast

import autograd
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from sklearn.preprocessing import StandardScaler

from geomstats_prodmed import _foreign
from tests.cases import kendall_space
from tests.test_layout import SOURCES


def test_geomstats_keeps_a_metrics_space_in_space():
    sphere = Hypersphere(2)
    assert _foreign.manifold_of(sphere.metric) is sphere


def test_geomstats_keeps_a_quotients_total_space_in_total_space():
    shapes = kendall_space(3)
    assert _foreign.total_space_of(shapes.metric).quotient is shapes


def test_geomstats_private_classes_of_rotation_vectors():
    assert type(SpecialOrthogonal(2, "vector")) is _foreign.PlanarAngles
    assert type(SpecialOrthogonal(2, "vector").metric) is _foreign.RotationVectorMetric


def test_autograd_keeps_a_boxs_value_in_value():
    assert autograd.grad(lambda x: x * _foreign.unboxed(x))(3.0) == 3


def test_scikit_learn_keeps_set_output_in_sklearn_output_config():
    assert _foreign.output_setting(StandardScaler().set_output(transform="pandas")) == "pandas"


def test_no_other_module_reads_them_or_changes_the_warning_filters():
    names = {"_space", "_total_space", "_value", "_meta", "catch_warnings", "simplefilter"}
    found = [
        (path.name, node.attr)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in names
        # A subclass of geomstats' metrics may read its own attributes.
        if path.name != "_foreign.py" and ast.unparse(node.value) != "self"
    ]
    assert found == []
