"""Builds what lets the installed CuPy run on the stand-in driver, and leaves CuPy as it is.

CuPy's wheel has the CUDA runtime linked into one module. That module is compiled again from CuPy's
unchanged source, against runtime.cpp. Stubs take the place of cuBLAS and cuSOLVER.
"""

import os
import re
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

import standin
from cache import cached_file

RUNTIME = "cupy_backends.cuda.api.runtime"
# The prefix of each library's functions. CuPy loads the last three, and we need nothing of them.
LIBRARIES = {
    "libcublas.so.13": "cublas",
    "libcusolver.so.12": "cusolver",
    "libcublasLt.so.13": "cublasLt",
    "libcusparse.so.12": "cusparse",
    "libnvJitLink.so.13": "nvJitLink",
}
_CUPY = metadata.distribution("cupy-cuda13x")
_HEADERS = Path(metadata.distribution("nvidia-cuda-runtime").locate_file("nvidia/cu13/include"))
_PIP = sys.executable, "-m", "pip", "--quiet"


def _run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def _symbols(prefix, *arguments):
    listing = subprocess.check_output(["nm", *arguments], text=True)
    return set(re.findall(rf" [UT] ({prefix}\w+)", listing))


def _source_of_cupy(folder):
    """pip unpacks it, and then stops for want of a CUDA toolkit, which we do not need."""
    options = "--no-deps", "--no-binary=cupy", "--no-build-isolation", "--no-clean"
    command = *_PIP, "download", *options, f"cupy=={_CUPY.version}"
    environment = os.environ | {"TMPDIR": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    for package in folder.glob("pip-*/*/cupy_backends"):
        return package.parent
    raise RuntimeError(f"pip has not fetched the source of CuPy:\n{done.stderr}")


def _compile_module(path):
    # Modules that share C types must come from one release of Cython.
    (built,) = _CUPY.locate_file("cupy_backends/cuda/api").glob("runtime.*.so")
    release = b".".join(re.search(rb"_cython_(\d+)_(\d+)_(\d+)", built.read_bytes()).groups())
    tools, source, translated = path.with_name("tools"), _source_of_cupy(path.parent), f"{path}.cpp"
    packages = f"cython=={release.decode()}", "nvidia-cuda-profiler-api==13.*"
    _run(*_PIP, "install", "--no-compile", "--no-deps", "--target", tools, *packages)
    module = source / f"{RUNTIME.replace('.', '/')}.pyx"
    constants = "CUPY_CUDA_VERSION=13000,CUPY_HIP_VERSION=0,CUPY_USE_CUDA_PYTHON=False"
    directives = "binding=False,c_api_binop_methods=True,warn.deprecated.IF=False"
    cython = sys.executable, tools / "cython.py", "-3", "--cplus", "-E", constants, "-X", directives
    _run(*cython, module, "-o", translated, cwd=source)
    folders = _HEADERS, tools / "nvidia/cu13/include", sysconfig.get_path("include"), module.parent
    includes = [f"-I{x}" for x in folders]
    _run("c++", "-std=c++17", "-fPIC", "-w", "-c", *includes, translated, "-o", path)


def runtime_module():
    """The path of the module. A call that runtime.cpp lacks says so, and fails."""
    versions = _CUPY.version, metadata.version("nvidia-cuda-runtime"), sys.version
    recipe = Path(__file__).read_bytes()
    module = cached_file("cupy", [recipe, *map(str.encode, versions)], _compile_module)
    source, driver = Path(__file__).with_name("runtime.cpp"), standin.library()._name

    def link(path):
        own, includes = f"{path}.o", (f"-isystem{_HEADERS}", f"-I{standin.HERE}")
        _run("c++", "-std=c++17", "-fPIC", "-Wall", "-c", *includes, source, "-o", own)
        text = "#include <stdio.h>\n" + "".join(
            f'int {name}() {{ fputs("The stand-in lacks {name}\\n", stderr); return 801; }}\n'
            for name in _symbols("cuda", module) - _symbols("cuda", own)
        )
        inputs = module, own, driver, "-lstdc++", "-xc", "-"
        _run("cc", "-shared", "-fPIC", *inputs, "-o", path, input=text, text=True)

    return cached_file("cupy", [source.read_bytes(), f"{module} {driver}".encode()], link)


def stub_library(name):
    """The path of a library whose functions all call `dispatch(name, arguments)`.

    None has more than 24 arguments, or a float among them, so each can be taken for a word.
    """
    users = [*_CUPY.locate_file("cupy_backends/cuda/libs").glob("cu*.so")]
    users += _CUPY.locate_file("cupyx").glob("*cusolver*.so")
    words, text = [f"a{i}" for i in range(24)], "int (*dispatch)(const char*, long*);\n"
    for function in sorted(_symbols(LIBRARIES[name], "-D", *users)):
        call = f'dispatch("{function}", (long[]){{{", ".join(words)}}})'
        # Handles are destroyed while Python shuts down, when it can no longer be called.
        result = "0" if "Destroy" in function else call
        text += f"int {function}(long {', long '.join(words)}) {{ return {result}; }}\n"

    def link(path):
        script = path.with_name("versions")
        script.write_text(name + " { global: *; };")
        options = "-shared", "-fPIC", f"-Wl,-Bsymbolic,-soname,{name},--version-script,{script}"
        _run("cc", *options, "-xc", "-", "-o", path, input=text, text=True)

    return cached_file("cupy", [name.encode(), text.encode()], link)
