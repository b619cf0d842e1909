apiVersion: v1
kind: Service
metadata:
  name: sla2-coordinator
spec:
  selector:
    app.kubernetes.io/component: coordinator
  ports:
    - name: grpc
      port: 7420
      targetPort: grpc
    - name: web
      port: 7421
      targetPort: web
      appProtocol: https
---
# It has no disruption budget: ranks go on while it is away, and it takes them back.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sla2-coordinator
spec:
  replicas: 1
  serviceName: sla2-coordinator
  selector:
    matchLabels:
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: coordinator
    spec:
      containers:
        - name: sla2
          image: sla2-coordinator
          args:
            - --listen=0.0.0.0:7420
            - --web=0.0.0.0:7421
            - --metrics=0.0.0.0:9420
            - --state=/var/lib/sla2
            - --storage=/storage
            - --credentials=/etc/sla2/coordinator
          # For `kubectl exec sla2-coordinator-0 -- sla2 ...`.
          env:
            - name: SLA2_COORDINATOR
              value: 127.0.0.1:7420
            - name: SLA2_CREDENTIALS
              value: /etc/sla2/user
          ports:
            - name: grpc
              containerPort: 7420
            - name: web
              containerPort: 7421
          # The kubelet's gRPC probe cannot speak TLS.
          readinessProbe:
            tcpSocket:
              port: grpc
            periodSeconds: 2
          resources:
            requests:
              cpu: 500m
              memory: 512Mi
            limits:
              memory: 2Gi
          volumeMounts:
            - name: state
              mountPath: /var/lib/sla2
            - name: credentials
              mountPath: /etc/sla2/coordinator
              readOnly: true
            - name: user-credentials
              mountPath: /etc/sla2/user
              readOnly: true
      volumes:
        - name: credentials
          secret:
            secretName: sla2-coordinator
            defaultMode: 0440
        - name: user-credentials
          secret:
            secretName: sla2-user
            defaultMode: 0440
  volumeClaimTemplates:
    # SQLite needs a block device, not a network file system.
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
