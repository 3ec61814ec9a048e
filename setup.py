"""Builds the compiled kernels. Everything else about the package is in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

SHARED_SOURCES = "policies/compiled"
DIRECTIVES = {"language_level": 3, "cdivision": True, "auto_pickle": False, "binding": False}
FLAGS = [
    *("-O3", "-g0"),
    "-ffp-contract=off",  # A fused multiply-add rounds otherwise than Python, or another processor.
    *("-fno-math-errno", "-fno-trapping-math"),  # So that loops vectorise. They change no result.
    "-fno-strict-aliasing",  # A table's nodes are read as structs of several types.
]


def kernel(source):
    name = ".".join(source.with_suffix("").parts)
    folder = [str(source.parent)]
    return Extension(name, [str(source)], folder, extra_compile_args=FLAGS, optional=True)


class BuildKernels(build_ext):
    """Builds all of them afresh or, if the compiler is missing or fails, none."""

    def run(self):
        self._remove_kernels()
        super().run()

    def build_extensions(self):
        self._remove_kernels()
        self.force = self.parallel = True
        for extension in self.extensions:
            (translated,) = cythonize(
                extension,
                build_dir=self.build_temp,
                include_path=[SHARED_SOURCES],
                compiler_directives=DIRECTIVES,
                force=True,
            )
            extension.sources = translated.sources
        try:
            super().build_extensions()
        except (BaseError, CCompilerError) as error:
            self.warn(str(error))
        if not all(path.exists() for path in self._kernel_paths()):
            self.warn("the kernels did not compile, so parsicache will run in plain Python")
            self._remove_kernels()

    def _kernel_paths(self):
        return [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]

    def _remove_kernels(self):
        for path in self._kernel_paths():
            path.unlink(missing_ok=True)


setup(
    ext_modules=[kernel(source) for source in sorted(Path().glob("*/compiled/*.pyx"))],
    cmdclass={"build_ext": BuildKernels},
    # Put the checkout on the path. An import hook would come after a user's own `proxy.py`.
    options={"editable_wheel": {"mode": "compat"}},
)
