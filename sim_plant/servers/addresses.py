"""Where each tag is found. A tag's address doesn't depend on which plants are running."""

from sim_plant.plants import HEATED_PLANTS, PLANTS

NAMESPACE = "urn:tagwarden:sim"
REGISTERS_PER_PLANT = 100


def node_id(plant: str, tag: str) -> str:
    return f"nsu={NAMESPACE};s={plant}.{tag}"


def first_register(plant: str) -> int:
    return REGISTERS_PER_PLANT * list(PLANTS).index(plant)


def holding(plant: str, tag: str) -> int:
    """The wire address of a float32 in ABCD order."""
    return first_register(plant) + 2 * HEATED_PLANTS[plant].tag_names.index(tag)


def url(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
