"""The likelihood engine: it knows the MPL, no distribution, and arrays only."""
