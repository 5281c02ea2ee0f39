"""The edge of the package: takes labels off the data, and puts them back on the results."""
