import gzip
import math
import re
import sys

import pytest
import torch

import ldtorch as ld
from ldtorch.models.sbml import document
from tests.models.sbml_files import (
    LEVEL_3,
    event,
    function,
    level_2,
    listed,
    mathml,
    parameter,
    rates,
    reaction,
    rule,
    sbml,
    species,
)


@pytest.mark.parametrize("level", [str, level_2])
def test_stoichiometry_and_local_parameters(read, level):
    binding = reaction("bind", "k * A * (A - 1) / 2", {"A": 2}, {"B": 1}, '<localParameter id="k" value="3"/>')
    growth = reaction("grow", "k * B", {"B": 1}, {"B": 2, "A": 5})
    network = read(level(sbml(Species=species("A") + species("B", 'initialAmount="7"'), Reactions=binding + growth)))
    assert (network.species, network.reactions) == (["A", "B"], ["bind", "grow"])
    assert network.start.tolist() == [10, 7]
    assert network.jumps.tolist() == [[-2, 1], [5, 1]]
    assert rates(network) == [135, 3.5]


@pytest.mark.parametrize("initial", ['initialAmount="10"', 'initialConcentration="2.5"'])
@pytest.mark.parametrize(("amounts", "rate"), [(True, 20), (False, 5)])
def test_a_symbol_is_an_amount_or_a_concentration_and_the_state_is_a_count(read, initial, amounts, rate):
    network = read(sbml("cell * k * A", Species=species("A", initial, amounts)))
    assert network.start.tolist() == [10]
    assert rates(network) == [rate]


def test_boundary_and_constant_species_never_change_but_follow_the_start(read):
    network = read(
        sbml(
            Species=species("A") + species("S", boundary=True) + species("C", boundary=True, constant=True),
            Reactions=reaction("make", "S * C", {"S": 1}, {"A": 1, "C": 1}),
        )
    )
    assert network.jumps.tolist() == [[1, 0, 0]]
    assert rates(network, [0, 2, 3]) == [6]


def test_functions_rules_and_initial_assignments_in_any_order(read):
    assignments = {"A": "n + 1", "n": "twice(cell)", "first": "feedback"}
    network = read(
        sbml(
            "hill(A, feedback) + first",
            FunctionDefinitions=function("hill", "lambda(k, A, twice(k) / (1 + A))")
            + function("twice", "lambda(x, 2 * x)"),
            Species=species("A", "", amounts=False),
            Parameters=parameter("feedback") + parameter("n", 99) + parameter("first") + parameter("half"),
            InitialAssignments="".join(
                f'<initialAssignment symbol="{name}">{mathml(formula)}</initialAssignment>'
                for name, formula in assignments.items()
            ),
            Rules=rule("feedback", "half^2") + rule("half", "A / 2"),
        )
    )
    assert network.start.tolist() == [36]
    assert rates(network, [16]) == pytest.approx([2 * 4 / (1 + 4) + 4.5**2])


def test_a_species_under_a_linear_rule_is_a_coordinate_and_any_other_is_derived(read):
    network = read(
        sbml(
            "square + double",
            Species=species("square", "") + species("double", 'initialAmount="0"') + species("A"),
            Rules=rule("double", "2 * A + 1") + rule("square", "A * A"),
        )
    )
    assert network.species == ["double", "A"]
    assert (network.start.tolist(), network.jumps.tolist(), rates(network)) == ([21, 10], [[-2, -1]], [121])
    assert network.derived["square"](torch.tensor([[7.0, 3.0], [9.0, 4.0]])).tolist() == [9, 16]


@pytest.mark.parametrize("held", [{}, {"boundary": True, "constant": True}])
def test_a_swelling_compartment_dilutes_a_species_even_if_it_is_constant(read, held):
    text = sbml(Species=species("A", amounts=False, **held), Rules=rule("cell", "1 + time"))
    network = read(text.replace('Dimensions="3" constant="true"', 'Dimensions="3" constant="false"'))
    assert rates(network, t=4.0) == [1.0]


def test_a_reaction_names_its_rate_and_a_conversion_factor_scales_its_jump(read):
    reactions = reaction("copy", "3 * decay", gives={"A": 1}) + reaction("decay", "A", takes={"A": 1})
    network = read(sbml(attributes='conversionFactor="k"', Parameters=parameter("k", 2), Reactions=reactions))
    assert (rates(network), network.jumps.tolist()) == ([30, 10], [[2], [-2]])


def test_moles_become_molecules(read):
    zeptomole = '<unit kind="mole" scale="-21" exponent="1" multiplier="1"/>'
    units = f'<unitDefinition id="zmol">{listed("Units", zeptomole)}</unitDefinition>'
    text = sbml("k * A^2", 'substanceUnits="zmol" extentUnits="zmol"', UnitDefinitions=units)
    network = read(text)
    assert (network.start.tolist(), network.jumps.tolist()) == ([6022], [[-1]])
    assert rates(network) == pytest.approx([0.5 * 6022**2 / 602.214], rel=1e-6)
    assert rates(read(text, molecules_per_unit=10)) == pytest.approx([500])


def test_a_fraction_of_a_molecule_is_reported(read):
    with pytest.warns(ld.AccuracyWarning, match="A starts at 0.25"):
        read(sbml(Species=species("A", 'initialAmount="0.25"')))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("2e-1 * A + exponentiale + pi", 2 + math.e + math.pi),
        ("root(3, A) + sqrt(A) + 2^A", 10 ** (1 / 3) + 10**0.5 + 1024),
        ("log(2, A) + log10(A) + ln(A) + exp(-A)", math.log2(10) + 1 + math.log(10) + math.exp(-10)),
        ("sec(1 / A) + arccoth(A) + arctan(A)", 1 / math.cos(0.1) + math.atanh(0.1) + math.atan(10)),
        ("piecewise(1, A < 5, A, 5 < A <= 10 && !(A == 7), 3)", 10),
        ("piecewise(1, xor(A > 1, A > 2), 2, implies(A > 1, false), 3)", 3),
        ("max(1, A, 4) + min(A, 2) + abs(3 - A)", 19),
        ("floor(A / 3) + ceil(A / 3) + rem(A, 4) + quotient(A, 4) + factorial(A - 6)", 35),
        (" + ".join(["A"] * 1500), 15000),
        (
            "floor(factorial(A / 2)) + ceil(factorial(A + 8)) - 6402373705728000 + factorial(A / 20)",
            120 + 0.886226925452758,
        ),
        ("floor(log10(100 * A)) + floor(root(3, A + 54)) + ceil(log(5, A + 115))", 10),
        ("root(3, 2 - A) + root(A / 2, -32) + root(3, -A)", -4 - 10 ** (1 / 3)),
    ],
    ids=range(12),
)
def test_mathml_operations(read, formula, value):
    network = read(sbml(formula))
    assert [float(rate) for rate in network.rates(network.start)] == pytest.approx([value], rel=1e-13)


def prefixed(text):
    parts = re.split(r"(<math.*?</math>)", text, flags=re.S)
    for index, prefix in zip(range(len(parts)), "sm" * len(parts), strict=False):
        parts[index] = re.sub(r"<(/?)(?=\w)", rf"<\1{prefix}:", parts[index]).replace("xmlns=", f"xmlns:{prefix}=")
    return "".join(parts)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").replace("<model ", '<model name="é"').encode("latin-1"),
        lambda text: "\n " + text,
        lambda text: text.replace("<model >", "<model><!-- a --><notes>loose <b>text</b></notes>"),
        prefixed,
    ],
)
def test_the_spelling_of_the_xml_does_not_matter(read, rewrite):
    network = read(rewrite(sbml()))
    assert (network.species, network.jumps.tolist(), rates(network)) == (["A"], [[-1]], [5])


DOUBLING = function("f0", "lambda(x, x)") + "".join(
    function(f"f{n + 1}", f"lambda(x, f{n}(x) + f{n}(x))") for n in range(40)
)
COMPOSED = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
REFUSED = {
    "event dose, there is a delay": sbml(Events=event("dose", "time > 1", {"A": "5"}, delay="2")),
    "event dose, the trigger is not piecewise linear": sbml(Events=event("dose", "sin(time) > 0", {"A": "5"})),
    "event dose, k is assigned although": sbml(Rules=rule("k", "2"), Events=event("dose", "A < 1", {"k": "5"})),
    "event dose, the concentration of A": sbml(
        Species=species("A", amounts=False), Events=event("dose", "A < 1", {"A": "5", "cell": "2"})
    ),
    r"rate rules \(k\)": sbml(Rules=rule("k", "1", "rateRule")),
    "algebraic rules": sbml(Rules=f"<algebraicRule>{mathml('k - A')}</algebraicRule>"),
    "constraints": sbml(Constraints=f"<constraint>{mathml('A > 0')}</constraint>"),
    "a delay": sbml("delay(A, 1)"),
    "rateOf": sbml("rateOf(A)"),
    'decay is reversible.*reversible="split"': sbml().replace('reversible="false"', 'reversible="true"'),
    "a net rate": level_2(sbml("k * A - 1")).replace('reversible="false"', ""),
    r"fast reactions \(decay\)": level_2(sbml()).replace('reversible="false"', 'reversible="false" fast="true"'),
    "package .*qual": sbml().replace("<sbml ", f"<sbml {COMPOSED.replace('comp', 'qual')} "),
    "variable stoichiometry": sbml(Rules=rule("n", "A")).replace("<speciesReference", '<speciesReference id="n"'),
    "whole stoichiometry": sbml(Reactions=reaction("decay", "A", {"A": 0.5})),
    "no kinetic law": re.sub("<kineticLaw>.*</kineticLaw>", "", sbml(), flags=re.S),
    "B is used but not defined": sbml("B"),
    "species B, which is not defined": sbml(Reactions=reaction("decay", "A", {"B": 1})),
    "k is defined in terms of itself": sbml(Rules=rule("k", "2 * k")),
    "f is defined in terms of itself": sbml("f(A)", FunctionDefinitions=function("f", "lambda(x, f(x))")),
    "A is defined twice": sbml(Parameters=parameter("A", 1)),
    "both a rule and reaction": sbml(Rules=rule("A", "3")),
    "k has no value": sbml(Parameters=parameter("k")),
    "cell has no size": sbml(Species=species("A", amounts=False)).replace('size="4"', ""),
    "A has no initial amount": sbml(Species=species("A", "")),
    "A starts at -1": sbml(Species=species("A", 'initialAmount="-1"')),
    "in gram": sbml(attributes='substanceUnits="gram"'),
    "line 5 is not valid SBML": sbml(Species=species("A", 'initialAmount="ten"')),
    "not well-formed": sbml()[:-20],
    "no element found": "",
    "root is <html>": "<html/>",
    "Level 2 or 3": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
    "entity 'a'": '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>',
    "nested more than": sbml().replace("<ci> k </ci>", "<apply><abs/>" * 5000 + "<ci>k</ci>" + "</apply>" * 5000),
    "expand to more than": sbml("f40(A)", FunctionDefinitions=DOUBLING),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(read, message, monkeypatch):
    monkeypatch.setattr("ldtorch.models.sbml.mathml._MAX_NODES", 10_000)
    with pytest.raises(ld.InputError, match=message):
        read(REFUSED[message])


def test_level_2_may_leave_the_direction_of_a_one_way_law_unsaid(read):
    assert rates(read(level_2(sbml()).replace('reversible="false"', ""))) == [5]


def test_oversized_and_missing_files(read, tmp_path):
    with pytest.raises(ld.InputError, match="too large"):
        read(sbml() + " " * document.MAX_BYTES)
    with pytest.raises(ld.InputError, match="absent.xml: No such file"):
        ld.ReactionNetwork.from_sbml(tmp_path / "absent.xml")


def test_a_missing_extra_says_how_to_install_it(read, monkeypatch):
    text = sbml()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"ldtorch\[sbml\]"):
        read(text)


def test_reading_follows_no_default_device(read):
    text = sbml("piecewise(k * A, A > 1, 0)")
    with torch.device("meta"):
        assert rates(read(text)) == [5]


@pytest.mark.parametrize(
    "law",
    [
        "piecewise(sqrt(A - 100), A > 100, A^2)",
        "piecewise(A^2, A < 100, k)",
        "piecewise(sqrt(A - 10), A > 10, A^2, A > 0, 1 / (A - 10))",
        "piecewise(A^2, A > 0, piecewise(k, A > 5, 0))",
        "either(k, A > 100, A^2)",
    ],
)
def test_an_unused_piece_stays_out_of_the_derivatives(read, law):
    either = function("either", "lambda(a, b, c, piecewise(a, b, c))")
    network = read(sbml(law, Rules=rule("k", "A * sqrt(A - 100)"), FunctionDefinitions=either))
    assert torch.func.jacrev(lambda x: network.rates(x)[0])(network.start).tolist() == [20]
    assert torch.autograd.functional.hessian(lambda x: network.rates(x)[0], network.start).tolist() == [[2]]


def test_exact_values_keep_their_slopes(read):
    network = read(sbml("factorial(A - 7) + root(3, 2 - A) + log10(A) + 10"))
    slope = 6 * (11 / 6 - 0.5772156649015329) - 1 / 12 + 0.1 / math.log(10)
    assert float(torch.func.grad(lambda x: network.rates(x)[0])(network.start)) == pytest.approx(slope)
    assert rates(network) == [15]


def with_number(number):
    return sbml().replace("<ci> k </ci>", number)


@pytest.mark.parametrize(
    "number",
    [
        "<cn>2,5</cn>",
        "<cn>2 500</cn>",
        "<cn>2.5.1</cn>",
        "<cn>2.5e</cn>",
        "<cn>2.5D3</cn>",
        "<cn>5/2</cn>",
        "<cn>\N{MINUS SIGN}2</cn>",
        "<cn/>",
        "<cn>2</cn>.5",
        "<cn>2<sep/>3</cn>",
        '<cn type="integer">2.5</cn>',
        '<cn type="integer">1e3</cn>',
        '<cn type="integer" base="2">10</cn>',
        '<cn type="e-notation">2<sep/>1.5</cn>',
        '<cn type="rational">2.5<sep/>2</cn>',
    ],
)
def test_a_malformed_number_is_not_cut_short(read, number):
    with pytest.raises(ld.InputError, match=r"line \d+ has the (number|text)"):
        read(with_number(number))


@pytest.mark.parametrize(
    ("number", "value"),
    [
        ("<cn>+.25E+1</cn>", 2.5),
        ('<cn type="e-notation"> 25 <sep/> -1 </cn>', 2.5),
        ('<cn type="rational">5<sep/>2</cn>', 2.5),
        ('<cn type="integer">010</cn>', 10),
    ],
)
def test_each_type_of_number(read, number, value):
    assert rates(read(with_number(number))) == pytest.approx([10 * value])


def test_the_default_unit_of_level_2_is_the_mole_beside_a_declared_one(read):
    both = species("A", 'initialAmount="1e-21" substanceUnits="mole"') + species("B", 'initialAmount="1e-21"')
    network = read(level_2(sbml(Species=both, Reactions=reaction("turn", "A", {"A": 1}, {"B": 1}))))
    assert (network.start.tolist(), network.jumps.tolist()) == ([602, 602], [[-1, 1]])


def test_counts_beyond_float64_are_reported_with_their_cure(read):
    text = sbml(attributes='substanceUnits="mole" extentUnits="mole"')
    with pytest.warns(ld.AccuracyWarning, match=r"A starts at 6.02e\+24 .* molecules_per_unit: 100 "):
        network = read(text)
    with pytest.raises(ld.InputError, match="Use a larger eps.*molecules_per_unit"):
        ld.simulate(network, network.start, 1.0)
    assert read(text, molecules_per_unit=100).start.tolist() == [1000]


def test_a_gzipped_file_at_home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "model.xml.gz").write_bytes(packed := gzip.compress(sbml().encode()))
    assert rates(ld.ReactionNetwork.from_sbml("~/model.xml.gz")) == [5]
    (tmp_path / "model.xml.gz").write_bytes(packed[:-30])
    with pytest.raises(ld.InputError, match="ended before"):
        ld.ReactionNetwork.from_sbml("~/model.xml.gz")


def composed(definitions, names=("left", "right")):
    """Copies of the model `part`. The parameter `k` of the first is replaced by 3."""
    parts = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="part"/>' for name in names)
    replaced = '<comp:replacedElement comp:submodelRef="left" comp:idRef="k"/>'
    fast = parameter("fast", 3).replace("/>", f"><comp:listOfReplacedElements>{replaced}</comp:listOfReplacedElements>")
    model = f"{listed('Parameters', fast + '</parameter>')}<comp:listOfSubmodels>{parts}</comp:listOfSubmodels>"
    return f'<sbml {LEVEL_3} {COMPOSED}><model id="whole">{model}</model>{definitions}</sbml>'


def external(source, model="part"):
    definition = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}" comp:modelRef="{model}"/>'
    return f"<comp:listOfExternalModelDefinitions>{definition}</comp:listOfExternalModelDefinitions>"


def test_a_hierarchical_model_is_flattened(read, tmp_path):
    part = sbml(attributes='id="part"')
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "part.xml").write_text(part)
    inner = re.sub(r"<(/?)model\b", r"<\1comp:modelDefinition", re.search("<model.*</model>", part, re.S)[0])
    for definitions in (
        f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>",
        external("my%20parts/part.xml"),
    ):
        network = read(composed(definitions))
        assert (network.species, rates(network)) == (["left__A", "right__A"], [30, 5])


def test_the_parts_of_a_hierarchical_model_are_checked(read, tmp_path):
    (tmp_path / "part.xml").write_text(with_number("<cn>2,5</cn>").replace("<model ", '<model id="part"'))
    faults = {
        "part.xml: line .* '2,5'": external("part.xml"),
        "absent.xml: No such file": external("absent.xml"),
        "not valid SBML": external("model.xml", "whole"),
        "not valid SBML.*part": "",
    }
    for message, definitions in faults.items():
        with pytest.raises(ld.InputError, match=message):
            read(composed(definitions))
