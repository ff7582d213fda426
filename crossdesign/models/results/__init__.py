"""The methods that every fit has, one file for each job. `models.result` puts them together."""
