sla2_pytest(python_test)
