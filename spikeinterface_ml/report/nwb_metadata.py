"""What an NWB file says of the session and the animal. What a user does not give is marked as unknown."""

import re
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AwareDatetime, Field, field_validator

from ..core.params import Settings

UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)
_UNIDENTIFIED_SPECIES = "http://purl.obolibrary.org/obo/NCBITaxon_32644"
_DURATION = r"P(?=.)(\d+Y)?(\d+M)?(\d+W)?(\d+D)?(T\d+H)?"


class NWBMetadata(Settings):
    session_start_time: AwareDatetime = UNKNOWN_START
    session_description: str = "Sorted spikes"
    experiment_description: str | None = None
    experimenter: list[str] | None = None
    institution: str | None = None
    lab: str | None = None
    keywords: list[str] | None = None
    location: str = "unknown"
    subject_id: Annotated[str, Field(pattern=r"^[^/\\]+$", coerce_numbers_to_str=True)] = "unknown"
    species: str = _UNIDENTIFIED_SPECIES
    sex: Literal["F", "M", "O", "U"] = "U"
    age: str = "P0D/"  # from birth on

    @field_validator("species")
    @classmethod
    def _check_species(cls, species: str) -> str:
        if not re.fullmatch(r"[A-Z][a-z]+ [a-z]+|http.+", species):
            raise ValueError("give its Latin name, such as Mus musculus, or its link in the NCBI taxonomy")
        return species

    @field_validator("age")
    @classmethod
    def _check_age(cls, age: str) -> str:
        if not re.fullmatch(rf"{_DURATION}(/({_DURATION})?)?", age):
            raise ValueError("write it like P90D for 90 days, or P12W/P16W for a range")
        return age

    @property
    def unknown(self) -> list[str]:
        """Of what archives require."""
        required = ("session_start_time", "subject_id", "species", "sex", "age")
        return [name for name in required if name not in self.model_fields_set]
