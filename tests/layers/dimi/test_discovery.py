"""Leased announcements, and queries with a TTL and a timeout."""

import re

import pytest

from layerkit import ConfigError, dimi
from tests.support import ROOT, SHARED, needs_shared

ALONE = ["discovery", "tcp"]


def row(net, count, **settings):
    """Cells in a row, each of which knows the one before and the one after."""
    return [
        net.open(
            f"cell{n}",
            discovery_neighbours=[f"cell{m}:1" for m in (n - 1, n + 1) if 0 <= m < count],
            **settings,
        )
        for n in range(count)
    ]


def find(net, channel, *arguments, **options):
    dimi.find(channel, *arguments, **options)
    net.run(1.1)
    (found,) = net.told(channel, dimi.Found)
    return found.resources


def printer(number, **properties):
    return dimi.Resource("printer", f"ipp://p{number}", "a printer", 3.0, properties)


@pytest.mark.parametrize(("ttl", "reached"), [(0, 2), (1, 3), (2, 4), (9, 5)])
def test_the_ttl_counts_the_cells_in_between(net, ttl, reached):
    cells = row(net, 5, stack=ALONE)
    for number, cell in enumerate(cells):
        dimi.announce(cell, printer(number))
    assert find(net, cells[0], "printer", ttl=ttl) == tuple(map(printer, range(reached)))


def test_a_query_matches_the_type_and_every_criterion_within_its_timeout(net):
    here, there = row(net, 2, stack=ALONE)
    colour = printer(1, ink="colour", size="A4")
    for resource in (colour, printer(2, ink="black"), dimi.Resource("clock", "ntp://c")):
        dimi.announce(there, resource)
    assert find(net, here, "printer", {"ink": "colour"}) == (colour,)
    assert find(net, here, "printer", timeout=0.005) == ()
    assert here.stats()["discovery"]["dropped"] == {"late_answer": 1}


def test_a_lease_is_renewed_until_its_holder_stops(net):
    cell = net.open("cell", stack=ALONE, discovery_serve=True)
    net.run(0.1)
    holders = [net.open(f"h{n}", stack=ALONE, discovery_directory="cell:1") for n in range(2)]
    for number, holder in enumerate(holders):
        dimi.announce(holder, printer(number))
    net.run(20)
    assert len(find(net, cell, "printer")) == 2
    net.sim.crash(holders[0])
    holders[1].close()
    net.run(0.1)
    assert find(net, cell, "printer") == (printer(0),)
    net.run(2)
    assert find(net, cell, "printer") == ()


def test_a_member_announces_itself_with_its_roots_url(net):
    net.open("root", name="channel5", tree_description="temperatures")
    member = net.enter("m", "dimi://root:1/channel5", name="channel3", discovery_serve=True)
    criteria = {"root-url": "dimi://root:1/channel5"}
    assert find(net, member, "DUBASE-ON-A-CHANNEL", criteria) == (
        dimi.Resource("DUBASE-ON-A-CHANNEL", "dimi://m:1/channel3", "temperatures", 60, criteria),
    )


class Table(dimi.Measure):
    def distance(self, address, probe):
        return {"root:1": 5, "near:1": 1}.get(probe.address, 9)


@pytest.mark.parametrize(("neighbours", "parent"), [([], "root:1"), (["near:1"], "near:1")])
def test_a_base_finds_a_near_member_that_the_search_would_miss(net, neighbours, parent):
    table = {"tree_measures": {"table": Table}, "tree_measure": "table", "tree_improve": 0}
    producer = net.open("root", **table)
    net.enter("far", **table)
    net.sim.set_load(producer, cpu=1)
    tree = net.member(producer).settings
    tree.max_cpu = 0.5
    net.enter("near", **table, mobility_serve=True)
    net.run(1)
    tree.max_cpu = 1
    net.open("base", name="own", mobility_serve=True, discovery_neighbours=neighbours, **table)
    node = net.enter("node", mobility_base="base:1")
    net.run(2)
    producer.send("hello")
    net.run(1)
    assert node.received[0].header.path[-2] == f"dimi://{parent}/default"


def test_discovery_needs_a_directory(net):
    with pytest.raises(ConfigError, match="no directory"):
        dimi.find(net.open("root"), "printer")
    with pytest.raises(ConfigError, match="names no unit"):
        net.open("other", discovery_neighbours=["nonsense"])


def test_a_resource_file_is_found_by_a_query_file(net):
    resource = dimi.read_resource(ROOT / "examples/dimi/resource.xml")
    query = dimi.read_query(ROOT / "examples/dimi/query.xml")
    properties = {"ink": "colour", "paper": "A4"}
    assert resource == dimi.Resource(
        "printer", "ipp://hall", "The printer in the hall", 30, properties
    )
    assert query == {"type": "printer", "criteria": {"ink": "colour"}, "ttl": 2, "timeout": 0.5}
    cells = row(net, 4, stack=ALONE)
    dimi.announce(cells[3], resource)
    assert find(net, cells[0], **query) == (resource,)


@needs_shared
def test_the_files_of_the_thesis_load_as_printed(tmp_path):
    thesis = (SHARED / "papers/dimi.txt").read_text()
    for tag in ("RESOURCE", "QUERY"):
        (tmp_path / tag).write_text(re.search(f"<{tag}>.*?</{tag}>", thesis, re.DOTALL)[0])
    resource, query = dimi.read_resource(tmp_path / "RESOURCE"), dimi.read_query(tmp_path / "QUERY")
    assert (resource.lease, query["ttl"], query["timeout"]) == (60, 1, 1)
    assert (query["type"], query["criteria"]) == (resource.type, resource.properties)
    assert query["criteria"]["root-url"].endswith("/channel5")


@pytest.mark.parametrize(
    ("read", "text", "says"),
    [
        (dimi.read_query, "<RESOURCE/>", "must start with <QUERY>"),
        (dimi.read_query, "<QUERY><TTL>1</TTL></QUERY>", "needs a <TYPE>"),
        (dimi.read_query, "<QUERY><TYPE>t</TYPE><TTL>1.5</TTL></QUERY>", "whole number"),
        (dimi.read_query, "<QUERY><TYPE>t</TYPE><TIMEOUT>soon</TIMEOUT></QUERY>", "milliseconds"),
        (dimi.read_query, "<QUERY><TYPE>t</TYPE><CRITERIA name='a'/></QUERY>", "needs `value`"),
        (dimi.read_resource, "<RESOURCE><TYPE>t</TYPE><TYPE>u</TYPE></RESOURCE>", "repeated"),
        (dimi.read_resource, "<RESOURCE><LEASES>1</LEASES></RESOURCE>", "holds no <LEASES>"),
    ],
)
def test_a_bad_file_is_refused_by_its_line(tmp_path, read, text, says):
    (tmp_path / "bad.xml").write_text("\n" + text)
    with pytest.raises(ConfigError, match=f"bad.xml:2: .*{says}"):
        read(tmp_path / "bad.xml")
