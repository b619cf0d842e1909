sla2_pytest(e2e)
