"""Three flow networks. The meters' noise is about 0.5 % of the flow, unless a source fixes it."""

from sim_plant.plants.network import Network, Stream, Vessel

CRUDE_UNIT = Network(
    streams=(
        Stream("f1", "Crude feed", 3.0, (600, 620, 570)),
        Stream("f2", "Preflash gas", 0.1, (20, 27, 13)),
        Stream("f3", "Preflash naphtha", 0.5, (100, 128, 72)),
        Stream("f4", "Preflashed crude", 2.4, (480, 465, 485)),
        Stream("f5", "Debutanizer gas", 0.05, (10, 15, 6)),
        Stream("f6", "Liquefied petroleum gas", 0.12, (25, 35, 16)),
        Stream("f7", "Stabilised naphtha", 0.32, (65, 78, 50)),
        Stream("f8", "Overhead gas", 0.04, (8, 10, 6)),
        Stream("f9", "Light naphtha", 0.15, (30, 38, 22)),
        Stream("f10", "Heavy naphtha", 0.22, (45, 54, 35)),
        Stream("f11", "Kerosene", 0.28, (55, 62, 46)),
        Stream("f12", "Light diesel", 0.35, (70, 74, 62)),
        Stream("f13", "Heavy diesel", 0.25, (50, 48, 50)),
        Stream("f14", "Gas oil", 0.2, (40, 36, 44)),
        Stream("f15", "Wash oil", 0.06, (12, 10, 15)),
        Stream("f16", "Fuel oil", 0.5, (100, 82, 115)),
        Stream("f17", "Residue", 0.35, (70, 51, 90)),
    ),
    vessels=(
        Vessel("preflash", ("f1",), ("f2", "f3", "f4"), hold_up=15),
        Vessel("debutanizer", ("f3",), ("f5", "f6", "f7"), hold_up=25),
        Vessel("column", ("f4",), tuple(f"f{n}" for n in range(8, 18)), hold_up=40),
    ),
    swing=0.005,
).plant("crude_unit", "Crude unit", "t/h", ("medium_crude", "light_crude", "heavy_crude"))

WELL_FIELD = Network(
    streams=(
        Stream("well1", "Well 1", 0.6, (120, 140)),
        Stream("well2", "Well 2", 0.4, (80, 45)),
        Stream("well3", "Well 3", 0.75, (150, 150)),
        Stream("well4", "Well 4", 0.25, (50, 75)),
        Stream("north", "North flowline", 1.0, (200, 185)),
        Stream("south", "South flowline", 1.0, (200, 225)),
        Stream("oil", "Export oil", 1.2, (240, 215)),
        Stream("gas", "Export gas", 0.3, (60, 55)),
        Stream("water", "Produced water", 0.5, (100, 140)),
    ),
    vessels=(
        Vessel("north_manifold", ("well1", "well2"), ("north",)),
        Vessel("south_manifold", ("well3", "well4"), ("south",)),
        Vessel("separator", ("north", "south"), ("oil", "gas", "water")),
    ),
    swing=0.01,
).plant("well_field", "Four wells and a separator", "t/h", ("usual", "high_water_cut"))

# Narasimhan and Jordache's example, with its flows and noise.
COOLING_WATER = Network(
    streams=(
        Stream("f1", "Supply", 1.0, (100, 100)),
        Stream("f2", "To the exchanger", 1.0, (64, 40)),
        Stream("f3", "To the bypass valve", 1.0, (36, 60)),
        Stream("f4", "From the exchanger", 1.0, (64, 40)),
        Stream("f5", "From the bypass valve", 1.0, (36, 60)),
        Stream("f6", "Return", 1.0, (100, 100)),
    ),
    vessels=(
        Vessel("splitter", ("f1",), ("f2", "f3")),
        Vessel("exchanger", ("f2",), ("f4",)),
        Vessel("bypass", ("f3",), ("f5",)),
        Vessel("mixer", ("f4", "f5"), ("f6",)),
    ),
    swing=0.002,
).plant("cooling_water", "Cooling-water network", "t/h", ("summer", "winter"))
