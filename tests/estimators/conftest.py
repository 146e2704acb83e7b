import pytest
from cases import ESTIMATORS, make_case


@pytest.fixture(params=ESTIMATORS)
def case(request):
    return make_case(request.param)


@pytest.fixture(params=[name for name in ESTIMATORS if name != "rating"])
def numeric_case(request):
    """The estimators whose X holds measurements. That of the rating model holds labels."""
    return make_case(request.param)
