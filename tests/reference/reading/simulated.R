# Writes four simulated visits as a SAS data set. Run in this folder: Rscript simulated.R
visits <- data.frame(
  PATIENT = "007",
  DATE = as.Date("2027-01-04") + c(0, 4, 7, 11),
  TRT = c("A", "H", "H", "A"),
  Y = c(1.5, NA, 0, 12.25)
)
haven::write_sas(visits, "simulated.sas7bdat")
