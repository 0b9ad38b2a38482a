"""The citations of the papers that the published sets come from."""

PUTTER = (
    "Renner-Martin, Brunner, Kühleitner, Nowak and Scheicher (2019). A model for the mass-growth "
    "of wild-caught fish. Open Journal of Modelling and Simulation 7, 19-40"
)
BRIDGE = "Yoshioka. CIR bridge for modeling of fish migration on sub-hourly scale"
SPECTRUM = (
    "Yoshioka, Yoshioka and Tsujimura. Tractable fish growth models considering individual "
    "differences with an application to the fish Plecoglossus altivelis altivelis"
)
HARVEST = (
    "Yoshioka, Yoshioka, Tsujimura and Hashiguchi. Mathematical model for sustainable fisheries "
    "resource management accounting for size spectrum"
)
