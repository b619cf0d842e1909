sla2_test(checkpoint_test PCH tensor SOURCES checkpoints_test.cpp fence_test.cpp PRIVATE sla2_checkpoint)
