"""Python and the kernels agree, by name, on what passes between them, or say that they do not."""

import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from helpers import in_new_process
from samples import sample

from batched_expm import _contract as contract
from batched_expm._engines import cpu, extension
from batched_expm._operations import OPERATIONS


def code_of(folder):
    text = "".join(path.read_text() for path in sorted(contract.SOURCE.glob(f"{folder}/*.h")))
    return re.sub("//.*", "", text)


def slots_of(name):
    """The names in the `Slots` of a C++ class, or of the class that it is an heir of."""
    code = code_of("algorithm/*")
    base, body = re.search(rf"^struct {name}\b(?: : (\w+))?(.*?)^}};", code, re.M | re.S).groups()
    own = re.search(r"struct Slots {\s*enum {(.*?)}", body, re.S)
    return re.findall(r"\w+", own[1]) if own else slots_of(base)


@pytest.mark.parametrize("name", contract.operations())
def test_slots_have_the_names_and_order_of_the_operands_and_results(name):
    operation = OPERATIONS[name]
    names = [x.name for x in (*operation.operands, *operation.results)]
    names += ["tape"] * bool(operation.workspace(sample(operation), "float32"))
    assert slots_of(name.title().replace("_", "")) == names
    if "y" in names:
        assert names.index("y") == contract.constant("slot_y")
    assert len(names) <= contract.constant("array_slots")


def test_every_struct_is_laid_out_as_the_compiler_lays_it_out():
    lines = ["#include <cstddef>"]
    lines += [f'#include "contract/{path.name}"' for path in contract.SOURCE.glob("contract/*.h")]
    structs = re.findall(r"(template <class Real>\s*)?struct (\w+) {", code_of("contract"))
    assert {"Arguments", "Recipe", "Settings", "Signature"} <= {name for _, name in structs}
    for is_template, name in structs:
        for real, dtype in ("float", "float32"), ("double", "float64"):
            layout, kind = contract.layout(name, dtype), f"{name}<{real}>" if is_template else name
            lines.append(f"static_assert(sizeof({kind}) == {layout.itemsize});")
            for field, (field_type, offset) in layout.fields.items():
                lines.append(f"static_assert(offsetof({kind}, {field}) == {offset});")
                lines.append(f"static_assert(sizeof({kind}::{field}) == {field_type.itemsize});")
    lines.append("static_assert(sizeof(Arguments<double>) <= 4096);")  # CUDA's limit before 12.1
    command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{contract.SOURCE}", "-xc++", "-"]
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("fields", [{"build": 0}, {"build": 0, "thread_limit": 1, "other": 2}])
def test_a_struct_takes_exactly_its_fields(fields):
    with pytest.raises(TypeError, match=r"the kernels declare.*thread_limit"):
        contract.pack("Machine", **fields)


@pytest.mark.parametrize("header", ["contract/recipe.h", "algorithm/operations/hold.h"])
def test_a_stale_extension_says_so(monkeypatch, tmp_path, header):
    monkeypatch.setattr(contract, "SOURCE", shutil.copytree(contract.SOURCE, tmp_path / "source"))
    assert extension.load() == (cpu.extension, "")
    path = contract.SOURCE / header
    path.write_text(path.read_text().swapcase())  # of the same length
    with pytest.warns(RuntimeWarning, match="is stale.*reinstall"):
        found, reason = extension.load()
    assert found is None
    assert "stale" in reason


def test_an_extension_from_before_there_were_digests_is_stale(monkeypatch):
    monkeypatch.setitem(sys.modules, "_batched_expm_cpu", SimpleNamespace(__file__="old.so"))
    with pytest.warns(RuntimeWarning, match="old.so is stale"):
        assert extension.load()[0] is None


def test_a_lesser_processor_falls_back_with_one_warning():
    in_new_process("""
        import sys, warnings, pytest, _batched_expm_cpu
        for name in [name for name in sys.modules if name.startswith("batched_expm")]:
            del sys.modules[name]
        _batched_expm_cpu.builds = tuple  # as on a processor that runs none of them
        with warnings.catch_warnings(record=True, action="always") as seen:
            import batched_expm as be
            assert np.allclose([be.expm([[1.0]]), be.phi([[1.0]]) + 1], np.e)
        (warning,) = seen
        assert "wider instruction set" in str(warning.message)
        with pytest.raises(ValueError, match="wider instruction set.*ALL_BUILDS"):
            be.expm([[1.0]], engine="kernel")
    """)


@pytest.mark.filterwarnings("error")
def test_the_environment_chooses_among_the_builds(monkeypatch):
    monkeypatch.delenv("BATCHED_EXPM_CPU", raising=False)
    assert extension.chosen_build(("baseline", "avx2")) == 1
    monkeypatch.setenv("BATCHED_EXPM_CPU", "baseline")
    assert extension.chosen_build(("baseline", "avx2")) == 0
    with pytest.warns(RuntimeWarning, match="'baseline'.*so using avx512.*ALL_BUILDS"):
        assert extension.chosen_build(("avx512",)) == 0
    monkeypatch.setenv("BATCHED_EXPM_CPU", "sse9")
    with pytest.raises(ValueError, match="BATCHED_EXPM_CPU must be one of"):
        extension.chosen_build(("avx512",))
