"""HEPData's own verdict on a submission."""

import warnings
from pathlib import Path

import yaml


def accepted(folder):
    """The table, once the validator has passed the folder."""
    # The validator uses a part of jsonschema that is on its way out, and leaves files open.
    with warnings.catch_warnings(action="ignore"):
        from hepdata_validator.full_submission_validator import FullSubmissionValidator

        validator = FullSubmissionValidator(autoload_remote_schemas=False)
        assert validator.validate(directory=str(folder)), validator.get_messages()
    return yaml.safe_load(Path(folder, "limits.yaml").read_text())
