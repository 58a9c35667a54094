from setuptools import find_packages, setup

# The data files live once, in datasets/, and are installed inside the package.
setup(
    packages=[*find_packages(include=["panelmpl", "panelmpl.*"]), "panelmpl._data"],
    package_dir={"panelmpl": "panelmpl", "panelmpl._data": "datasets"},
)
