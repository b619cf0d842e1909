# A StatefulSet would not replace the pod of a dead machine.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sla2-worker
spec:
  replicas: 2
  # One at a time would stop a gang once for each of its workers, and mix two releases in it.
  strategy:
    type: Recreate
  # The old pods may use all of their grace period, and the new ones then pull an image of several gigabytes.
  progressDeadlineSeconds: 3600
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: worker
    spec:
      # On SIGTERM the ranks finish their step and save. This has to outlast both, and --grace-seconds.
      terminationGracePeriodSeconds: 1800
      # A worker has its node's name, so that a drain or a count of failures stays with the machine when the pod is
      # replaced. Two of one name would oust each other.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/component: worker
      containers:
        - name: sla2
          image: sla2-worker
          args:
            - --coordinator=sla2-coordinator:7420
            - --credentials=/etc/sla2/worker
            - --name=$(NODE_NAME)
            - --host=$(POD_IP)
            - --metrics=0.0.0.0:9420
            - --grace-seconds=600
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          readinessProbe:
            httpGet:
              path: /metrics
              port: metrics
            timeoutSeconds: 5
          volumeMounts:
            - name: credentials
              mountPath: /etc/sla2/worker
              readOnly: true
            - name: shm
              mountPath: /dev/shm
      volumes:
        - name: credentials
          secret:
            secretName: sla2-worker
            defaultMode: 0440
        # NCCL fails in the 64 MB that a container gets otherwise.
        - name: shm
          emptyDir:
            medium: Memory
            sizeLimit: 8Gi
---
# Draining several machines at once would leave no gang room to resume.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sla2-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
