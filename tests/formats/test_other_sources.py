"""pandas objects, workbooks, GraphML and case files as other programs make them."""

import datetime

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import priceflow as pf
from conftest import ROOT
from priceflow.controllers.registry import BUILT_IN

LINE = pf.Network([("well", "tank"), ("tank", "city")], pf.Quadratic(1), edges=["in", "out"])
FRAME = pd.DataFrame({"city": [-3.0, -5], "well": [3.0, 5]})


@pytest.mark.parametrize(
    ("times", "options", "hours"),
    [
        (pd.date_range("2026-01-01", periods=2, freq="30min"), {}, [0, 0.5]),
        (
            pd.date_range("2026-01-01", periods=2, freq="30min"),
            {"unit": "minutes", "origin": "2025-12-31T23:00"},
            [60, 90],
        ),
        (pd.date_range("2026-03-29 01:00", periods=2, freq="h", tz="Europe/Berlin"), {}, [0, 1]),
        (pd.Series(pd.date_range("2026-03-29 01:00", periods=2, freq="h", tz="Europe/Berlin")), {}, [0, 1]),
        (pd.period_range("2026-01-01", periods=2, freq="D"), {}, [0, 24]),
        (np.array(["2026-01-01", "2026-01-02"], dtype="datetime64[ns]"), {}, [0, 24]),
        (np.array([0, 90], dtype="timedelta64[m]"), {}, [0, 1.5]),
        ([datetime.date(2026, 1, 1), datetime.date(2026, 1, 3)], {"unit": "days"}, [0, 2]),
        ([datetime.timedelta(0), datetime.timedelta(minutes=6)], {}, [0, 0.1]),
    ],
)
def test_dates_and_durations_are_counted_in_a_stated_unit(times, options, hours):
    supply = pf.Samples(LINE, times, FRAME, **options)
    assert supply.times == pytest.approx(hours) and options.get("unit", "hours") in supply.notes[0]
    assert supply.values.tolist() == [[3, 0, -3], [5, 0, -5]]


def test_dated_supplies_must_share_their_origin():
    first, second = (pf.Samples(LINE, pd.date_range(day, periods=2), FRAME) for day in ("2026-01-01", "2026-01-02"))
    assert pf.Scenario(LINE, first, horizon=1, step=1).origin == datetime.datetime(2026, 1, 1)
    with pytest.raises(pf.InputError, match="same `unit` and `origin`"):
        pf.Scenario(LINE, [(0, first), (5, second)], horizon=9, step=1)


def test_a_frames_rows_and_columns_go_by_label_unless_it_has_none():
    timed = FRAME.assign(time=[0, 1])
    assert pf.Samples(LINE, timed["time"], timed[::-1]).values[:, 0].tolist() == [3, 5]
    assert pf.Samples(LINE, [0, 1], {"well": [1, 2], "tank": [-1, -2]}).values[1].tolist() == [2, -2, 0]
    with pytest.raises(pf.InputError, match="Did you mean 'city'"):
        pf.Samples(LINE, [0, 1], FRAME.rename(columns={"city": "cty"}))
    ring = pf.generate_network("ring", 3)  # nodes 1, 2, 3 beside the columns 0, 1, 2
    assert pf.Samples(ring, [0, 1], pd.DataFrame([[1, 2, -3]] * 2)).values[0].tolist() == [1, 2, -3]
    assert pf.Samples(ring, [0, 1], pd.DataFrame([[1, 2, -3]] * 2, columns=[3, 1, 2])).values[0].tolist() == [2, -3, 1]


def test_labels_count_wherever_a_pandas_object_is_taken():
    weights = pd.Series({"out": 5.0, "in": 2.0})
    for costs in (pf.Quadratic(weights), weights.map(pf.Quadratic)):
        network = pf.Network([("well", "tank"), ("tank", "city")], costs, edges=LINE.edges)
        assert network.to_pandas()["weight"].tolist() == [2, 5]
    waves = pd.DataFrame({"phase": np.pi / 2, "omega": 0, "amplitude": [-2, 2], "node": ["city", "well"]})
    assert pf.Harmonics(LINE, waves).value(0) == pytest.approx([2, 0, -2])
    output = pd.DataFrame({"u": [-1, 1], "v": [0, 0]}, index=["city", "well"])
    constant = pf.Exosystem(LINE, lambda w: 0 * w, output, pd.Series({"v": 7, "u": 2}))
    assert constant.value(0) == pytest.approx([2, 0, -2])
    assert pf.solve(LINE, FRAME[:1]).flows == pytest.approx([3, 3])
    shared = pf.Samples(LINE, [0, 1], FRAME[["well"]], share=pd.Series({"city": 1}))
    assert shared.values[0].tolist() == [3, 0, -3]

    class Labelled(pf.SampledController):
        def step(self, model, seen):
            return weights

    assert pf.simulate(pf.Scenario(LINE, shared, horizon=1, step=1), Labelled()).flows[0].tolist() == [2, 5]


def test_a_frames_message_names_no_key():
    with pytest.raises(pf.InputError, match=r"'km'.*Drop it"):
        pf.Network.from_pandas(LINE.to_pandas().assign(km=[3, 7]))


def sheet(tmp_path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_merged_cells_count_for_all_that_they_cover(tmp_path):
    rows = [["Pipes"], ["from", "to", "cost", None, "weight", "offset"], ["a", "b", "quadratic", None, 2], [None, "c"]]
    path = sheet(tmp_path, rows, ["A1:F1", "C2:D2", "A3:A4", "C3:D4", "E3:F4"])
    assert pf.load_network(path).to_pandas().iloc[1].tolist() == ["2", "a", "c", "quadratic", 2, 2]


@pytest.mark.parametrize(("cell", "words"), [("=A2", "never computed"), ("#REF!", "error #REF!")])
def test_a_name_is_never_a_formula_or_an_error(tmp_path, cell, words):
    path = sheet(tmp_path, [["from", "to", "cost", "weight"], ["a", "b", "quadratic", 1], [cell, "b", "quadratic", 1]])
    with pytest.raises(pf.InputError, match=f"row 3, column 'from'.*{words}"):
        pf.load_network(path)


YED = """<?xml version="1.0" encoding="UTF-8" standalone="no"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="http://www.yworks.com/xml/graphml">
<key for="port" id="d0" yfiles.type="portgraphics"/><key for="node" id="d1" yfiles.type="nodegraphics"/>
<key attr.name="description" attr.type="string" for="edge" id="d2"><default/></key>
<key for="edge" id="d3" yfiles.type="edgegraphics"/><key attr.name="Weight" attr.type="double" for="edge" id="d4"/>
<key attr.name="LinkSpeedRaw" attr.type="double" for="edge" id="d5"/><key attr.name="source" for="edge" id="d6"/>
<key attr.name="height" attr.type="int" for="edge" id="d7"/>
<key attr.name="weight" for="node" id="d8"><default>9</default></key>
<graph edgedefault="directed" id="G">
<node id="n0"><data key="d1"><y:ShapeNode><y:NodeLabel>Well<y:LabelModel/></y:NodeLabel></y:ShapeNode></data></node>
<node id="n1" yfiles.foldertype="group"><graph id="n1:">
<node id="n1::n0"><data key="d1"><y:GenericNode><y:NodeLabel>Town</y:NodeLabel></y:GenericNode></data></node>
</graph></node><node id="legend"/>
<edge id="e0" source="n1::n0" target="n0"><data key="d2"/><data key="d3"><y:PolyLineEdge/></data>
<data key="d4">2.5</data><data key="d5">1e10</data><data key="d6">survey</data><data key="d7">3</data></edge>
<edge id="e1" source="n0" target="n1::n0"/></graph><data key="d9"><y:Resources/></data></graphml>"""


def test_graphml_from_an_editor(tmp_path):
    (tmp_path / "net.graphml").write_text(YED)
    with pytest.warns(UserWarning) as notes:
        network = pf.load_network(tmp_path / "net.graphml", node_names="label")
    assert network.to_pandas().iloc[:, :5].to_numpy().tolist() == [
        ["e0", "Town", "Well", "quadratic", 2.5],
        ["e1", "Well", "Town", "quadratic", 1],
    ]
    assert all(word in str([str(n.message) for n in notes]) for word in ("legend", "LinkSpeedRaw", "got 1"))
    (tmp_path / "net.graphml").write_text(YED.replace("Weight", "Wieght"))
    with pytest.raises(pf.InputError, match="Did you mean 'weight'"):
        pf.load_network(tmp_path / "net.graphml")


def test_a_graphs_other_attributes_pass():
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, nx.edge_betweenness_centrality(graph), "betweenness")
    assert pf.Network.from_networkx(graph).to_pandas()["weight"].sum() == graph.size("weight")


@pytest.mark.parametrize(
    "comment",
    [
        b"%{\n#{\nmpc.gen = [];\n#}\nmpc.gen = [];\n%}\n",
        b"  #{ \nmpc.gen = [];\n %}\n",
        "% 電力系統 '[\n".encode("shift_jis"),
        b"%{ not a block\n",
        b"x = [1 ... it's\n % ]\n 2]; # ]\n",
    ],
)
def test_comments_in_a_case(tmp_path, comment):
    head, tail = (ROOT / "tests/faults/octave-comment/case.m").read_bytes().split(b"mpc.branch")
    (tmp_path / "case.m").write_bytes(head + comment + b"mpc.branch" + tail)
    assert pf.load_case(tmp_path / "case.m").supply.tolist() == [100, -50, -50]


# The two rules need stores with limits. The tangents of sddp fix a flow only to within their spacing.
@pytest.mark.parametrize("name", [name for name in BUILT_IN if name not in ("base-stock", "two-level", "sddp")])
def test_closed_lines_and_loops_change_nothing_else(name):
    ends, costs = [("a", "b"), ("b", "c"), ("a", "c")], [pf.Quadratic(1), pf.Quadratic(2), pf.LogCos(1, 2)]
    idle = [pf.Barrier(1, 0, 0), pf.Kleinrock(1, 0), pf.Power(1)]
    networks = pf.Network(ends, costs), pf.Network([*ends, ("a", "b"), ("c", "a"), ("b", "b")], costs + idle)
    plain, padded = (pf.simulate(pf.Scenario(n, pf.Harmonics.random(n), horizon=0.3, step=0.1), name) for n in networks)
    assert padded.flows == pytest.approx(np.pad(plain.flows, ((0, 0), (0, 3))), abs=1e-4)
    assert pf.Network.from_pandas(networks[1].to_pandas()).closed.tolist() == [0, 0, 0, 1, 1, 0]
