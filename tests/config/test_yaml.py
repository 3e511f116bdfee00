"""The YAML reader. A long text goes to another parser than a short one, and both must agree."""

import pytest

from tests.support.build import settings
from vpp_drivers.config.document import read_document
from vpp_drivers.errors import InputError

MERGED = """\
usual: &usual {a: 1, b: ~, c: "~"}
other: &other {a: 2, d: 16:00}
site:
  <<: [*usual, *other]
  c: own
  e: [*other, no]
"""


@pytest.fixture(params=["", "# a long remark\n" * 5000], ids=["short", "long"])
def read(request, tmp_path):
    def reading(text):
        (tmp_path / "a.yaml").write_text(text + "\n" + request.param)
        return read_document(tmp_path / "a.yaml")

    return reading


def test_own_keys_outrank_merged_ones_and_each_keeps_its_line(read):
    document = read(MERGED)
    assert document.values["site"] == {
        "a": "1",
        "b": None,
        "c": "own",
        "d": "16:00",
        "e": [{"a": "2", "d": "16:00"}, "no"],
    }
    places = [document.place("site", *key).partition(", ")[2] for key in (["a"], ["d"], ["e", 0, "a"], ["c", "absent"])]
    assert places == ["line 1, site.a", "line 2, site.d", "line 2, site.e[0].a", "line 5, site.c.absent"]


@pytest.mark.parametrize("name", ["size-13.5", "größe", "a/b+c", "a:b", "a?b", "tom's", '13"', "a\\b", "a.b:", "a#&b"])
def test_an_anchor_may_have_any_name_that_yaml_allows(read, name):
    document = read(f"a: &{name} 1\nb: *{name}\nc: [*{name}, &{name}{{d: 2}}, {{e: *{name}}}]")
    assert document.values == {"a": "1", "b": "1", "c": ["1", {"d": "2"}, {"e": {"d": "2"}}]}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("x &a.b *a.b{y} z", "x &a.b *a.b{y} z"),
        ('"x *.csv"', "x *.csv"),
        (r'"x &a.b\t *c.d y"', "x &a.b\t *c.d y"),
        ("'x &tom''s *a.b'", "x &tom's *a.b"),
        ("|\n  &a.b[1]\n  *a.b", "&a.b[1]\n*a.b\n"),
        ("{x &a.b: y *a.b}", {"x &a.b": "y *a.b"}),
        ("x # &a.b", "x"),
    ],
)
def test_a_text_that_looks_like_an_anchor_stays_as_it_was_written(read, written, meant):
    assert read(f"a: &a.b 1\nb: {written}\nc: *a.b").values == {"a": "1", "b": meant, "c": "1"}


def test_a_long_text_with_an_odd_anchor_needs_no_slow_parser(tmp_path, monkeypatch):
    monkeypatch.delattr("vpp_drivers.config.document.YAML")
    (tmp_path / "a.yaml").write_text("# a long remark\n" * 5000 + "a: &size-13.5 1\nb: *size-13.6\n")
    with pytest.raises(InputError, match=r"line 5002: bad YAML: the alias 'size-13\.6' has no anchor"):
        read_document(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (r'a: "\UFFFFFFFF"', "bad YAML"),
        (r'a: "\U00110000"', "bad YAML"),
        (r'a: "\ud800"', "escape"),
        (r'a: "\0"', "line 1, a: an escape"),
        ("a: *nowhere", "line 1: bad YAML: the alias 'nowhere' has no anchor"),
        ("a: 1\n---\nb: 2", "line 2: bad YAML: a second document"),
        ("a: {<<: 1}", "cannot be merged"),
        ("a: " + "x" * 70_000, "line 1, a: the text has more than the limit"),
        (f"a: &a {'x' * 20_000}\nb: &b [{'*a,' * 50}]\nc: [{'*b,' * 50}]", "unfolds too far"),
        (f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 15}*a{']' * 15}", "unfolds too far"),
    ],
    ids=lambda value: value[:20],
)
def test_a_text_that_cannot_be_used_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_limit_stops_the_reader_before_the_rest_is_parsed(read, monkeypatch):
    monkeypatch.setattr("vpp_drivers.config.tree.MOST_VALUES", 100)
    with pytest.raises(InputError, match="unfolds too far"):
        read("a:\n" + "- 1\n" * 200 + "}{ this is no YAML")


@pytest.mark.parametrize("path", ["x" * 5000, "a/" * 2500 + "x"], ids=["name", "folders"])
@pytest.mark.parametrize(
    "keys",
    [
        lambda path: {"state_dir": path},
        lambda path: {"profiles": {"file": path}},
        lambda path: {"forecast": {"file": path}},
        lambda path: {"markets": {"energy": {"price": {"file": path, "watch": True}}}},
        lambda path: {"mqtt": {"url": "mqtt://127.0.0.1", "user": "a", "password_file": path}},
    ],
)
def test_a_path_that_is_too_long_is_refused_in_one_short_line(tmp_path, keys, path):
    with pytest.raises(InputError, match=r"too long|no file") as caught:
        settings(tmp_path, **keys(path))
    assert len(str(caught.value)) < 1000
