"""The states of a series: their order, their codes and missing values."""
