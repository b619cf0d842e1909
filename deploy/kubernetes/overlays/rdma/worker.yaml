# NCCL reaches other machines over InfiniBand. It still meets its peers on the pod network, under the network policy.
# IPC_LOCK is left out: it does nothing for a user other than root, and the restricted profile forbids it. The
# machine's container runtime has to lift the limit on locked memory instead; see docs/deploy.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sla2-worker
spec:
  template:
    spec:
      containers:
        - name: sla2
          env:
            # Otherwise NCCL falls back to TCP in silence. The name covers RoCE too.
            - name: NCCL_NET
              value: IB
          resources:
            limits:
              # As NVIDIA's network operator names it. One share gives all the adapters that the resource selects.
              rdma/rdma_shared_device_a: 1
