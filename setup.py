from setuptools import find_packages, setup

# The experiments live beside the package in a checkout and inside it in a wheel, for `python -m ldtorch`.
setup(
    packages=[*find_packages(include=["ldtorch*"]), "ldtorch.experiments"],
    package_dir={"ldtorch.experiments": "experiments"},
)
