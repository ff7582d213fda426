"""`CrossoverDesign`: documented methods, one file for each job, that delegate to the layers below."""
