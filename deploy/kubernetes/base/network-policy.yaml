# Ranks talk on ports of their own choice, without authentication, so none but workers may reach a worker.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sla2-ranks
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: worker
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/component: worker
---
# These ports have TLS and tokens, so they are open to all.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sla2-coordinator
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: coordinator
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: grpc
        - port: web
---
# Metrics have no authentication, and show the names of jobs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sla2-metrics
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sla2
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: metrics
