"""Where and when did mining go with poverty in the Upper Midwest, from 1960 to 2006?

    python examples/poverty_panel.py upper_midwest_panel.gpkg

The layer has a row for each county and year, with the share of people in poverty (pindpov), and the
shares employed in agriculture (pag), mining (pex), manufacturing (pman), finance (pfire) and other
professions (potprof). They are U.S. Census Bureau figures, as Wesley Brooks gathered them.
"""

import argparse

import geogwen

# Services (pserve) are on another footing in 1970, which would pass for a change over time.
FORMULA = "logit(pindpov) ~ pag + pex + pman + pfire + potprof"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("layer")
counties = geogwen.read(parser.parse_args().layer)

result = geogwen.fit(counties, FORMULA, time="year")
print(result.summary(), result.structure(), sep="\n\n", end="\n\n")
result.plot().savefig("poverty_panel.png")  # A column of maps for each year.

print("The share of counties in which each term is selected")
print(result.selected.groupby(counties["year"]).mean().round(2))

# Between two censuses, the coefficients are interpolated.
result.plot("pex", time=[1960, 1965, 1970]).savefig("mining_in_the_sixties.png")
