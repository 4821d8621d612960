"""Small SBML files, written from formulas."""

import re

import pytest
import torch

from ldtorch.models.parts.jumps import JumpProcess

libsbml = pytest.importorskip("libsbml")

LEVEL_3 = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
LEVEL_2 = 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"'


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def species(name, initial='initialAmount="10"', amounts=True, boundary=False, constant=False):
    flags = f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}" constant="{constant}"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="cell" {initial} {flags}/>'


def parameter(name, value=None):
    stated = "" if value is None else f'value="{value}"'
    return f'<parameter id="{name}" {stated} constant="false"/>'


def listed(name, items):
    return f"<listOf{name}>{items}</listOf{name}>\n" if items else ""


def reaction(name, law, takes=None, gives=None, local=""):
    def entries(side):
        return "".join(
            f'<speciesReference species="{key}" stoichiometry="{count}" constant="true"/>'
            for key, count in (side or {}).items()
        )

    sides = listed("Reactants", entries(takes)) + listed("Products", entries(gives))
    law = f"<kineticLaw>{mathml(law)}{listed('LocalParameters', local)}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false">{sides}{law}</reaction>'


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{mathml(formula)}</{kind}>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{mathml(formula)}</functionDefinition>'


def event(name, trigger, sets, starts=False, persistent=True, early=True, priority=None, delay=None):
    flags = [str(flag).lower() for flag in (early, starts, persistent)]
    parts = f'<trigger initialValue="{flags[1]}" persistent="{flags[2]}">{mathml(trigger)}</trigger>'
    for tag, formula in {"priority": priority, "delay": delay}.items():
        parts += "" if formula is None else f"<{tag}>{mathml(formula)}</{tag}>"
    parts += listed("EventAssignments", "".join(rule(*each, "eventAssignment") for each in sets.items()))
    return f'<event id="{name}" useValuesFromTriggerTime="{flags[0]}">{parts}</event>'


def sbml(law="k * A", attributes="", **parts):
    """A model in which A decays by `law`. Each keyword replaces one list of the model."""
    lists = {
        "FunctionDefinitions": "",
        "UnitDefinitions": "",
        "Compartments": '<compartment id="cell" size="4" spatialDimensions="3" constant="true"/>',
        "Species": species("A"),
        "Parameters": parameter("k", 0.5),
        "InitialAssignments": "",
        "Rules": "",
        "Constraints": "",
        "Reactions": reaction("decay", law, takes={"A": 1}),
        "Events": "",
    } | parts
    body = "".join(listed(name, items) for name, items in lists.items())
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {LEVEL_3}>\n<model {attributes}>\n{body}</model></sbml>'


def level_2(text):
    text = text.replace(LEVEL_3, LEVEL_2).replace("LocalParameters", "Parameters")
    return re.sub(r'(<speciesReference[^>]*) constant="true"', r"\1", text).replace("localParameter", "parameter")


def rates(network, counts=None, t=0.0):
    x = network.start if counts is None else torch.tensor(counts, dtype=torch.float64)
    return network.bind(x).part(JumpProcess).rates(x.new_tensor(t), x).tolist()
