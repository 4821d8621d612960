import math
import warnings
from pathlib import Path

import pytest
import torch

import ldtorch as ld
from tests.models.sbml_files import function, libsbml, parameter, rates, reaction, rule, sbml, species

BIOMODELS = Path(__file__).parents[3] / "shared" / "sbml" / "biomodels"


def turning(law, reversible=True):
    """A = 10 turns into B = 4 by `law`, with k = 0.5, q = 0.25 and cell = 4. E and `net` follow rules."""
    text = sbml(
        FunctionDefinitions=function("exchange", "lambda(a, b, a - b)"),
        Species=species("A") + species("B", 'initialAmount="4"') + species("E", ""),
        Parameters=parameter("k", 0.5) + parameter("q", 0.25) + parameter("net"),
        Rules=rule("E", "14 - B") + rule("net", "A - B"),
        Reactions=reaction("turn", law, {"A": 1}, {"B": 1}),
    )
    return text.replace('reversible="false"', 'reversible="true"') if reversible else text


PARTS = {
    "k * A - q * B": [5, 1],
    "-q * B + k * A": [5, 1],
    "-(q * B - k * A)": [5, 1],
    "cell * (k * A - q * B) / (1 + A)": [20 / 11, 4 / 11],
    "k * A * (1 - B / A / q / 2)": [5, 4],
    "exchange(k * A, q * B) * cell": [20, 4],
    "k * net": [5, 2],
    "k * (A - B) + q * (A - 2 * B)": [7.5, 4],
    "(k - q) * A": [5, 2.5],
    "(k - q) * (A - B)": [2.5, 1],
    "(A - B) / ((1 + A) * (1 + B) - 1)": [10 / 54, 4 / 54],
    "k * A * (A - 1) / 2 - q * B": [22.5, 1],
    "k * (7 - B) * A - q * B": [15, 1],
    "piecewise(k * A - q * B, time < 3, 0)": [5, 1],
    "k * A / (1 + A)": [5 / 11],
    "k * A * (A - 1) * (A - 2)": [360],
    "k * A * E": [50],
    "(1 - q) * A": [7.5],
    "A * B^-1 * exp(-k * time)": [2.5],
}


@pytest.mark.parametrize("law", PARTS)
def test_a_law_is_split_at_its_outermost_difference(read, law):
    network = read(turning(law), reversible="split")
    assert rates(network) == pytest.approx(PARTS[law])
    assert network.jumps.tolist() == [[-1, 1, -1], [1, -1, 1]][: len(PARTS[law])]
    assert network.reactions in (["turn"], ["turn (forward)", "turn (backward)"])


@pytest.mark.parametrize("law", ["(A - B)^3", "(A - B) * (20 - A)", "tanh(A - B)", "A / (20 - B)", "A - q * (B - 5)"])
def test_any_other_law_is_refused_by_name(read, law):
    with pytest.raises(ld.InputError, match="reaction turn"):
        read(turning(law), reversible="split")


def test_a_reaction_marked_irreversible_is_split_only_if_its_law_runs_backwards(read):
    for law, parts in {"k * A - q * B": [5, 1], "k * A * (5 - B)": [5], "k * (A - 2)": [4]}.items():
        assert rates(read(turning(law, reversible=False), reversible="split")) == parts
    with pytest.raises(ld.InputError, match="reversible must be"):
        read(turning("A"), reversible=True)


def test_a_split_isomerisation_is_binomial(read):
    network = read(turning("k * A - q * B"), reversible="split")
    counts = ld.simulate(network, network.start, 20.0, samples=4000, times=[20.0], seed=0).states[0, :, 0]
    assert float(counts.mean()) == pytest.approx(14 / 3, abs=0.11)
    assert float(counts.var()) == pytest.approx(14 * 2 / 9, rel=0.09)


def drift_by_libsbml(path):
    """The change of each species at the start, in the file's units."""
    owner = libsbml.readSBMLFromFile(str(path))
    for option in ("promoteLocalParameters", "expandFunctionDefinitions", "expandInitialAssignments"):
        (options := libsbml.ConversionProperties()).addOption(option, True)
        owner.convert(options)
    model, drift = owner.getModel(), {}
    for one in model.getListOfReactions():
        rate = libsbml.SBMLTransforms.evaluateASTNode(one.getKineticLaw().getMath(), model)
        for sign, entries in ((-1, one.getListOfReactants()), (1, one.getListOfProducts())):
            for entry in entries:
                if not model.getSpecies(name := entry.getSpecies()).getBoundaryCondition():
                    drift[name] = drift.get(name, 0) + sign * rate * entry.getStoichiometry()
    libsbml.SBMLTransforms.clearComponentValues()
    return drift


@pytest.mark.skipif(not BIOMODELS.is_dir(), reason="the curated BioModels are not here")
@pytest.mark.parametrize("number", [2, 17, 92, 122, 167, 257, 362, 739])
def test_a_published_model_keeps_its_drift(number):
    path, size = BIOMODELS / f"BIOMD{number:010}.xml", 1e30
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so many molecules that the start is not rounded
        network = ld.ReactionNetwork.from_sbml(path, reversible="split", molecules_per_unit=size)
    parts = torch.stack(network.rates(torch.zeros(()), network.start))
    assert (parts >= 0).all()
    drift, scale = parts @ network.jumps / size, float(parts.max()) / size
    for name, expected in drift_by_libsbml(path).items():
        assert math.isclose(drift[network.species.index(name)], expected, rel_tol=1e-10, abs_tol=1e-13 * scale)
