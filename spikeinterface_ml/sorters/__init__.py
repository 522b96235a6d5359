"""The sorters as SpikeInterface sees them. Private."""

from spikeinterface.sorters import sorterlist

from .plugins import CUSPSorter, PseudoSorterSorter, RTSortSorter


def register() -> None:
    """Add the sorters to SpikeInterface's two lists, in place and only once."""
    for sorter in (PseudoSorterSorter, RTSortSorter, CUSPSorter):
        if sorter.sorter_name not in sorterlist.sorter_dict:
            sorterlist.sorter_dict[sorter.sorter_name] = sorter
            sorterlist.sorter_full_list.append(sorter)
