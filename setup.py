"""The compiled kernel. All other metadata is in setup.cfg."""

from setuptools import Extension, setup

# No -march flag: the kernel picks its vector width at run time, as login and compute nodes differ.
kernel = Extension("hpclr.linalg._kernel", ["hpclr/linalg/_kernel.c"], extra_compile_args=["-O3", "-ffp-contract=fast"])
setup(ext_modules=[kernel])
