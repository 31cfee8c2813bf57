"""Random scripts give what MATLAB would give, or are refused."""

import operator
import random

import pytest
from hypothesis import given, settings
from support import seeds

import cvxgsp
from cvxgsp.files.matlab import read_script

HEAD = "function mpc = random\nmpc.baseMVA = 1; mpc.bus = [2 3]; mpc.gen = 1; mpc.branch = 1;\n"
HEAD += "k = 5; s.k = 7;\n"
START = {"k": 5, "s.k": 7, "mpc.bus(1, 1)": 2, "mpc.bus(1, end)": 3}
TAIL = "\nmpc.gen = [k, s.k] * pi / pi;\n"
OPERATORS = {"+": operator.add, " - ": operator.sub, "*": operator.mul, " .* ": operator.mul}
OPERATORS |= {" + ... k = 0;\n": operator.add}
ENDS = [";", ", ", "\n", "; % it's k = 0; end\n", "\n%{\nelse\nk = 0;\n%}\n"]
HARMLESS = ["disp('end; k = 0')", 'note = "50%, else"', "fprintf('k = %d', k)", "n = numel(k)"]
# In MATLAB or Octave, each of these changes the case or may do so.
UNCLEAR = [
    "k += 1",
    "k++",
    "n = k++",
    "n = (k = 2)",
    "n = k = 2",
    "n = k '; k = 2; n = k '",
    r'n = "\""; k = 2; n = "\""',
    "disp(evalc('k = 2'))",
    "n = helper(1)",
    "n = helper",
    "n = cellfun(@eval, {'k = 2'})",
    "[k, n] = size(mpc.bus)",
    "[k, n] = idx_mine",
    "k(1) = 2",
    "k = 2^(3)^2",
    "k = sqrt(-1)",
    "k = 0x10",
    "pi = numel(k)",
    "s = struct('k', 2)",
    "s(1).k = 2",
    "mpc.('baseMVA') = 2",
    "mpc(1).baseMVA = 2",
    "mpc.bus(1, :) = [1 2 3]",
    "mpc.bus_name{2} = 'b'",
    "clear k",
    "global k",
    "load other",
    "for n = 1:2, k = 2; end",
    "while k < 9, k = k + 1; end",
    "try k = 2; end",
    "switch k, case 5, k = 2; end",
    "if k k = 2; end",
    "if NaN, k = 2; end",
    "if 0, if 0, k = 1; end end, k = 2",
    "if 0, do k = 1; until 1, end",
    "if 0",
    "end, k = 2",
    "function y = sqrt(x), y = 2; end",
]


def expression(rng, state, depth=0):
    if depth == 2 or rng.random() < 0.4:
        return rng.choice(
            [*state.items(), ("0", 0), ("0", 0), ("2.", 2), ("-2^2", -4), (".5e1", 5)]
        )
    (a, x), (b, y) = expression(rng, state, depth + 1), expression(rng, state, depth + 1)
    sign = rng.choice(list(OPERATORS))
    return f"({a}){sign}({b})", OPERATORS[sign](float(x), float(y))


def statements(rng, state, depth=0):
    """Random code, whose effect is applied to `state`. A branch that is not taken gets a copy."""
    code = ""
    for _ in range(rng.randint(1, 3)):
        if depth < 3 and rng.random() < 0.4:
            is_open = True
            for word in ["if", *["elseif"] * rng.randint(0, 2), *["else"] * rng.randint(0, 1)]:
                condition, holds = ("", True) if word == "else" else expression(rng, state, 1)
                code += f"{word} {condition}{rng.choice(ENDS + [''] * 5 * (word == 'else'))}"
                code += statements(rng, state if is_open and holds else dict(state), depth + 1)
                is_open = is_open and not holds
            code += "end"
        elif rng.random() < 0.2:
            code += rng.choice(HARMLESS)
        else:
            name = rng.choice(list(state))
            text, state[name] = expression(rng, state)
            code += f"{name} = {text}"
        code += rng.choice(ENDS)
    return code


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("matlab") / "random.m"

    def read(code):
        path.write_text(HEAD + code + TAIL)
        return read_script(path)

    return read


@settings(max_examples=200)
@given(seeds)
def test_arithmetic_and_branches_are_followed(read, seed):
    state = dict(START)
    case = read(statements(random.Random(seed), state))
    assert [*case["gen"][0], *case["bus"][0]] == pytest.approx(list(state.values()))


@pytest.mark.parametrize("unclear", UNCLEAR)
@settings(max_examples=5)
@given(seed=seeds)
def test_what_is_not_understood_is_refused_wherever_it_runs(read, unclear, seed):
    rng = random.Random(seed)
    around = rng.choice(["@", "if 1, @; end", "if 0, else @\nend", "if 0\nelseif 2\n@\nend"])
    with pytest.raises(cvxgsp.InputError, match=r"random\.m(, line \d+: .*savecase|: an `if` has)"):
        read(statements(rng, dict(START)) + around.replace("@", unclear))
