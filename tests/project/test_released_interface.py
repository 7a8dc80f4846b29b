"""What a release offered, every later one offers. Never edit a fixture: each release adds its own."""

import json

import interface
import pytest
from numpy.testing import assert_allclose
from stack import PROJECT

each_release = pytest.mark.parametrize(
    "fixture", sorted(PROJECT.glob("tests/fixtures/interface-*.json")), ids=lambda path: path.stem
)


@each_release
def test_every_name_flag_route_and_field_is_still_there(fixture, service):
    released = json.loads(fixture.read_text())
    offered = interface.offers(service)
    assert all(released[topic] for topic in offered)
    assert [each for topic in offered for each in released[topic] if each not in offered[topic]] == []


@each_release
def test_the_sample_results_are_the_same(fixture):
    released, results = json.loads(fixture.read_text()), interface.results()
    for name in (name for name in released if name.startswith("result of ")):
        assert_allclose(results[name.removeprefix("result of ")], released[name], rtol=1e-10, atol=1e-12, err_msg=name)
