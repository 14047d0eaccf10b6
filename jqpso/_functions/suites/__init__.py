"""BBOB, CEC 2017 and CEC 2022. Instances are made on the host, and reach the formulas as data."""
